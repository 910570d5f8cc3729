//! Connects to the server, and answers its request for a certificate with an assertion.

use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::ssl::{self, SslContext, SslMethod, SslRef};
use openssl::x509::X509VerifyResult;
use openssl_sys::SSL_ERROR_WANT_X509_LOOKUP;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_openssl::SslStream;

use super::failure::Failure;
use super::signer::Turn;
use super::target::{Roots, SslMode, Target};
use super::{proof, trust};
use crate::Error;
use crate::net::{self, Stream};
use crate::tls::{self, Handshake, TlsError};
use crate::wire::{Opening, WireError};

pub(super) struct Dialer {
    target: Target,
    context: SslContext,
}

impl Dialer {
    pub fn new(target: Target) -> Result<Self, Error> {
        let mut context =
            tls::context(SslMethod::tls_client(), target.allow_tls12).map_err(Error::openssl)?;
        context.set_alpn_protos(tls::ALPN).map_err(Error::openssl)?;
        tls::pause_for_certificate(&mut context);
        trust::set_roots(&mut context, &target)?;
        Ok(Self { target, context: context.build() })
    }

    /// Gives a connection that is ready for a start-up packet. Without a `turn`, nothing is signed.
    pub async fn dial(&self, turn: Option<&mut Turn>) -> Result<Stream, Failure> {
        let Target { address, mode, direct_tls, fido2tls, .. } = &self.target;
        let mut server = address.connect().await.map_err(|cause| Failure::Connect(address.clone(), cause))?;
        if *mode == SslMode::Disable {
            return Ok(server);
        }
        if !direct_tls {
            server.write_all(&Opening::SSL_REQUEST).await.map_err(WireError::from)?;
            match server.read_u8().await.map_err(WireError::from)? {
                b'S' => {}
                b'N' if *mode == SslMode::Prefer => return Ok(server),
                b'N' => return Err(Failure::NoTls),
                // An error's text is not shown, since nobody has vouched for it.
                _ => return Err(Failure::NotReady),
            }
        }
        let mut stream = self.wrap(&mut server).map_err(TlsError::from)?;
        self.shake_hands(&mut stream, turn.filter(|_| *fido2tls)).await?;
        Ok(net::stream(stream))
    }

    fn wrap(&self, server: &mut Stream) -> Result<SslStream<Stream>, ErrorStack> {
        let mut ssl = Handshake::begin(&self.context)?;
        trust::set_name(&mut ssl, &self.target)?;
        tls::wrap(ssl, server)
    }

    async fn shake_hands(
        &self,
        stream: &mut SslStream<Stream>,
        turn: Option<&mut Turn>,
    ) -> Result<(), Failure> {
        let mut progress = Pin::new(&mut *stream).connect().await;
        if progress.as_ref().is_err_and(|error| error.code().as_raw() == SSL_ERROR_WANT_X509_LOOKUP) {
            self.check_alpn(stream.ssl())?;
            let answer = match turn {
                Some(turn) => proof::certificate(turn, tls::challenge(stream.ssl())?).await?,
                None => None,
            };
            if let Some(handshake) = Handshake::of(stream.ssl()) {
                handshake.answer.get_or_init(|| answer);
            }
            progress = Pin::new(&mut *stream).connect().await;
        }
        progress.map_err(|error| self.explain(error, stream.ssl()))?;
        Ok(self.check_alpn(stream.ssl())?)
    }

    fn check_alpn(&self, ssl: &SslRef) -> Result<(), TlsError> {
        if self.target.direct_tls && ssl.selected_alpn_protocol().is_none() {
            Err(TlsError::NoAlpn)
        } else {
            Ok(())
        }
    }

    fn explain(&self, error: ssl::Error, ssl: &SslRef) -> Failure {
        let verdict = ssl.verify_result();
        if self.target.roots == Roots::Anyone || verdict == X509VerifyResult::OK {
            return TlsError::from(error).into();
        }
        Failure::Untrusted { host: self.target.host.clone(), reason: verdict.error_string() }
    }
}
