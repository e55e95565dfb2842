"""A package, so that the tests import this folder even where a library has installed one of the same name."""
