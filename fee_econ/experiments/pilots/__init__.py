"""Switchback pilots, in which each market's fee is drawn anew from period to period."""
