"""What every layer may need: tables, progress bars, safe reading and writing. Private."""
