"""The tests. A package, so that processes they start can import `tests.helpers`."""
