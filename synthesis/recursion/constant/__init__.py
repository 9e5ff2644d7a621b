"""One barrier for each step with no stored kernel. docs/method.md has the proof."""
