"""The steady-state Kalman filter."""
