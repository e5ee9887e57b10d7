"""Checks that go beyond the tests: mutations, a record of behaviour, earlier releases and the wheel."""
