"""Real workers under load and faults, judged by an independent checker. See docs/chaos.md."""
