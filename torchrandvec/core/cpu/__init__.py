"""What only speeds up a CPU: blocks, unrolled algebra and tall sums."""
