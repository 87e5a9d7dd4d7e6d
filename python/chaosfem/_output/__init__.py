"""Saved files, exports for ParaView, and pictures."""
