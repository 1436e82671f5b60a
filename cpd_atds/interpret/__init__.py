"""What a fitted model says: scores, leverage, residuals and matches. Private."""
