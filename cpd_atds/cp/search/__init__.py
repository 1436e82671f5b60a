"""Many starts to the best sound fit."""
