"""What each command finds, as a `Report`: one module a command, under the same name."""
