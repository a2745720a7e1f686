"""Overcurrent protection: load stays under each pickup, and every fault is in reach of one."""
