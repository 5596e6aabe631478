"""Alarms: lasting changes of dv/v, found as the data arrive."""
