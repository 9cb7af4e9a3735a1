//! A replica that keeps closing its links and falling silent, and that resigns whoever leads.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::Message;

use super::{Behaviour, Env};

pub(super) struct FalseDeparture;

fn is_away(env: &Env<'_>) -> bool {
    env.now.as_secs() % 3 == 1
}

impl Behaviour for FalseDeparture {
    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        if is_away(env) {
            return None;
        }
        if let Message::Beacon(heartbeat) = &message {
            let views = [heartbeat.view, heartbeat.view.next()];
            env.messages.extend(views.map(|view| (to, Message::Resign(heartbeat.epoch, view))));
        }
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        env.closes_links = is_away(env);
    }
}
