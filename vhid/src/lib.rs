//! The token as a CTAP 2.1 device, on uhid or a pseudo-terminal.
