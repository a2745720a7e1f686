"""Gridmend restores power on a distribution grid."""
