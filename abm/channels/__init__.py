"""A scenario's rates as arrays: the channels that move people, and the terms they depend on."""
