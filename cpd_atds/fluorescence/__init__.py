"""All that is special to fluorescence."""
