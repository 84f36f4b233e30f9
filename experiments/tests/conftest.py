import tests.conftest  # noqa: F401  It makes garbage collection rarer.
