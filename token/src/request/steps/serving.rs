//! The lies of a server, which it draws at each point of a login.

use crate::fault::server::{Point, ServerLie};
use crate::request::claim::Told;
use crate::request::rules::Stage;
use crate::request::{Front, Operation};
use crate::{Result, Token};

#[doc(hidden)]
impl Token {
    /// The lie that a server must tell at `point`. It has then fired, and is in the journal.
    ///
    /// An honest point makes no token, and gets a line only while the check of a client watches.
    pub fn draw_server_lie(&self, point: Point) -> Result<Option<ServerLie>> {
        let mut request = self.request(Front::Server, Operation::Other(point.name()));
        // A server cannot tell which process is at the other end.
        request.token.has_unknown_clients = true;
        request.claim.take(Stage::Offer, &request.token, None)?;
        let mut drawn = None;
        request.claim.tell(|lie, _| {
            drawn = Some(lie);
            Ok(Told::Yes)
        })?;
        if drawn.is_none() && !self.is_watched()? {
            return Ok(None);
        }
        request.finish(Ok(drawn))
    }
}
