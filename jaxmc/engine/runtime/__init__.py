"""What both drivers run on: workers, progress, checkpoints and the resumable loop."""
