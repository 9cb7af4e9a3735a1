//! A replica that answers clients first and falsely. All liars tell the same lies, so that theirs add up.

use bytes::Bytes;
use hamava_kv::{Answer, QueryResult};
use hamava_protocol::codec::encode;
use hamava_protocol::wire::{Answered, ReadReply, Refusal, Reply, Request};
use hamava_protocol::{BundleId, Caller, Digest, Outcome, Round};

use super::{Behaviour, Env};
use crate::application::Positioned;

pub(super) struct Liar;

fn about_write(env: &Env<'_>, ticket: BundleId) -> Reply {
    let (epoch, leader, round) = (env.members().epoch, env.key.public(), env.registry.executed.next());
    let invented = Bytes::from(encode(&Positioned { position: 1 << 40, result: Bytes::new() }));
    match ticket.id.0[0] % 3 {
        0 => Reply::Executed { ticket, round, outcome: Outcome::Applied(vec![invented]), epoch, leader },
        1 => Reply::Executed { ticket, round, outcome: Outcome::Denied, epoch, leader },
        _ => Reply::Refused { ticket, refusal: Refusal::Expired, epoch: epoch.next() },
    }
}

impl Behaviour for Liar {
    fn request(&mut self, env: &mut Env<'_>, from: Caller, request: Request) -> Option<Request> {
        let lie = match &request {
            Request::Submit(bundle) => about_write(env, bundle.id()),
            Request::Await(ticket) => about_write(env, *ticket),
            // A key of the empty store, which a correct laggard may confirm.
            Request::Read(read) if read.nonce % 2 == 0 => {
                let empty = encode(&QueryResult::Ok(Answer::Get(None))).into();
                let result =
                    Bytes::from(encode(&vec![Bytes::from(encode(&Positioned { position: 0, result: empty }))]));
                let (round, digest) = (Round(u64::MAX), Digest::of_bytes(&result));
                let answer = Ok(Answered { round, high: Round(0), digest, result: Some(result), estimate: 0 });
                Reply::Read(ReadReply { nonce: read.nonce, epoch: env.members().epoch, answer })
            }
            _ => return Some(request),
        };
        env.replies.push((from.link, lie));
        matches!(request, Request::Submit(_)).then_some(request)
    }

    /// What its node read is passed off as the newest, with nothing under way.
    fn reply(&mut self, _: &mut Env<'_>, reply: Reply) -> Option<Reply> {
        match reply {
            Reply::Read(ReadReply { nonce, epoch, answer: Ok(answer) }) => {
                // Asked only for its `high`, it offers the result that the others who were asked that vouch for.
                let nothing = Bytes::from(encode(&Vec::<Bytes>::new()));
                let answer = Ok(match answer.digest == Digest::of_bytes(&nothing) {
                    true => Answered { result: Some(nothing), ..answer },
                    false => Answered { round: answer.round + 1000, high: Round(0), ..answer },
                });
                Some(Reply::Read(ReadReply { nonce, epoch, answer }))
            }
            Reply::Executed { .. } => None,
            other => Some(other),
        }
    }
}
