//! A replica that floods its cluster with valid bundles of its own. As leader it orders only those that come back to
//! it as overdue, so that every client's bundle waits behind them. As follower it calls its own overdue.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Bundle, Caller, Payload, PublicKey};

use super::{Behaviour, Env};

/// How many bundles it calls overdue, and their size. There is an end to them, so that a run can come to rest.
const OVERDUE: (u32, usize) = (12, 2048);

pub(super) struct Flooder {
    bundles: u32,
    overdue: u32,
}

impl Flooder {
    pub fn new(bundles: u32) -> Self {
        Self { bundles, overdue: OVERDUE.0 }
    }
}

fn flood(env: &mut Env<'_>, bytes: usize, overdue: bool) {
    let (nonce, expiry) = (env.rng.roll().into(), env.registry.executed + env.plan.bundle_lifetime / 2);
    let bundle = Bundle::sign(env.network, env.key, nonce, expiry, &Payload::Notice(vec![0; bytes].into()));
    env.tell(env.cluster, &Message::Forward { bundle, overdue });
}

impl Behaviour for Flooder {
    fn receive(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        let foreign = matches!(&message, Message::Forward { bundle, .. } if bundle.signer() != env.key.public());
        (!foreign).then_some(message)
    }

    fn request(&mut self, _: &mut Env<'_>, _: Caller, request: Request) -> Option<Request> {
        (!matches!(request, Request::Submit(_))).then_some(request)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        (0..std::mem::take(&mut self.bundles)).for_each(|_| flood(env, 0, false));
        if self.overdue > 0 {
            self.overdue -= 1;
            flood(env, OVERDUE.1, true);
        }
    }
}
