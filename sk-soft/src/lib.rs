//! libsk_soft.so: the token as an OpenSSH sk-provider.
