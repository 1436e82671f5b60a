"""The verdict on a model, and its page."""
