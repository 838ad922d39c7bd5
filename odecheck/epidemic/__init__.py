"""The peak and the final size of an epidemic in the ODE."""
