"""What extends Pyro's inference."""

__all__: list[str] = []
