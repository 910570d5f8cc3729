//! The lies of a request that only the provider can tell, in what its function returns.

use super::Request;
use crate::Result;
use crate::fault::Effect;
use crate::fault::provider::{Answer, ProviderLie};
use crate::request::Operation;
use crate::request::claim::Told;
use crate::request::rules::Stage;

#[doc(hidden)]
impl Request {
    /// The error that the function must return at once, if any. Call it after [`admit`](Self::admit), or
    /// for a listing, once the keys are known.
    pub fn take_provider_error(&mut self) -> Result<Option<i32>> {
        if self.claim.facts.operation == Operation::LIST {
            self.claim.take(Stage::Admission, &self.token, None)?;
        }
        let error = self.claim.pending().find_map(|fault| match fault.effect {
            effect @ Effect::Provider(ProviderLie { answer: Answer::Error(code), .. }) => {
                Some((effect, code))
            }
            _ => None,
        });
        Ok(error.filter(|&(effect, _)| self.claim.tell_one(effect)).map(|(_, code)| code))
    }

    /// Has `tell` put each lie into the response. It says whether that changed anything.
    pub fn tell_in_response(&mut self, tell: &mut dyn FnMut(Answer) -> bool) -> Result<()> {
        self.claim.tell(|lie: ProviderLie, _| {
            Ok(if tell(lie.answer) { Told::Yes } else { Told::No("the response has no such part") })
        })
    }
}
