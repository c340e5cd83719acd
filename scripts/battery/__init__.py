"""The battery: every situation, by every method, scored at every level. See docs/battery.md."""
