"""One run: its folder, its attempts at an accuracy, signals, resuming, output and the summary."""
