"""The methods that iterate from a start, each a frozen dataclass of its options."""
