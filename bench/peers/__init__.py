"""Time to the same accuracy, for chaosfem and for what a user would pick instead. Run `python -m bench.peers`."""
