"""The detector's scale, offset, clearance and efficiency."""
