//! A replica that lies about eras. As leader it alters the notes that it proposes. It also grants every lease, vouches
//! for clusters that it has not heard, and suspects all others.

use hamava_protocol::eras::{Ballot, Claim, Note, Standing};
use hamava_protocol::wire::Message;
use hamava_protocol::{Batch, Bundle, PublicKey};

use super::{Behaviour, Env, Salt, proposal};

pub(super) struct FalseNotes {
    variant: u64,
    /// The standing in the first note of its era that it proposed.
    first: Option<Standing>,
}

impl FalseNotes {
    pub const VARIANTS: u64 = 5;
    /// A variant for scripts: it ignores the claims for a change of the roster, and acts on the others.
    const IGNORES_CHANGES: u64 = 5;

    pub fn new(salt: Salt, variant: Option<u8>) -> Self {
        Self { variant: variant.map_or(salt.variant(Self::VARIANTS), u64::from), first: None }
    }

    fn alter(&mut self, batch: &mut Batch, mut note: Note) {
        let (own, standing) = (batch.cluster, &mut note.standing);
        self.first.take_if(|first| first.entry != standing.entry);
        let first = self.first.get_or_insert_with(|| standing.clone());
        let other = standing.roster().active.iter().copied().find(|seat| *seat != own).unwrap_or(own);
        let is_sealed = standing.is_sealed();
        let others = standing.held.iter_mut().filter(|(cluster, _)| **cluster != own);
        match self.variant {
            // It seals without a reason.
            0 if !is_sealed && !note.covers => {
                standing.promise = Some(Ballot { number: 1, owner: own });
                standing.claims.insert(Claim::Suspect(other));
            }
            // It acknowledges batches that do not exist yet.
            1 if !is_sealed => others.for_each(|(_, held)| *held = *held + 1000),
            // It acknowledges nothing new, and keeps every seal back.
            2 if note.covers => others.for_each(|(cluster, held)| *held = first.held_of(*cluster)),
            // Its seal leaves out the cluster's last batches.
            3 if is_sealed => drop(standing.held.insert(own, first.roster().start.back(1))),
            _ => {}
        }
        batch.bundles[0] = Bundle::of_note(&note);
    }
}

impl Behaviour for FalseNotes {
    fn receive(&mut self, _: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        if let (Message::Claims(_, claims), Self::IGNORES_CHANGES) = (&mut message, self.variant) {
            claims.retain(|claim| !matches!(claim, Claim::Adopt(_)));
        }
        Some(message)
    }

    fn send(&mut self, _: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Consensus(_, step) => {
                if let Some((note, batch)) = proposal(step).and_then(|batch| Some((batch.note()?, batch))) {
                    self.alter(batch, note);
                }
            }
            Message::Pong(pong) => {
                pong.grants = true;
                pong.heard.iter_mut().for_each(|(_, millis_ago)| *millis_ago = 0);
            }
            _ => {}
        }
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        if let Some(roster) = env.registry.rosters.values().next_back() {
            let claims = roster.seats.iter().flat_map(|seat| [Claim::Suspect(*seat), Claim::Admit(*seat)]);
            env.tell(env.cluster, &Message::Claims(roster.era, claims.collect()));
        }
    }
}
