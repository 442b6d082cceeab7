//! Tuning figures for the administrative commands and the control socket.
