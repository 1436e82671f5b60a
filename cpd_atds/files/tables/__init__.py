"""From rows of cells, in text or in a workbook, to matrices and tensors."""
