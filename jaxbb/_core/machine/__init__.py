"""The state machine that every door turns: rule, safeguard and geometry in one step."""
