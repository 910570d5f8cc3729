//! A FIDO2 authenticator made of files, which lies on request.
