use futures::FutureExt;

use super::*;
use crate::limits::Callers;

const MIB: usize = 1 << 20;

#[derive(Default)]
struct Rig {
    backlog: Arc<Backlog>,
    callers: Callers,
}

impl Rig {
    fn connect(&self, host: u8) -> Sender {
        Sender::new(self.backlog.clone(), self.callers.at([10, 0, 0, host].into()))
    }

    fn unsent(&self) -> usize {
        self.callers.holding(Unsent) + self.callers.holding(InTransit)
    }

    fn sweep_later(&self) {
        self.backlog.sweep(Instant::now() + 2 * MAX_STALL);
    }
}

fn filled(byte: u8, size: usize) -> Bytes {
    vec![byte; size].into()
}

fn read(chunks: Chunks) -> Result<Vec<u8>, CutOff> {
    Ok(chunks.collect::<Result<Vec<_>, _>>()?.concat())
}

#[test]
fn an_answer_arrives_whole_and_counts_until_it_is_written() {
    let rig = Rig::default();
    for size in [0, 1, UNCOUNTED_BYTES + 1, CHUNK_BYTES, MIB + 1] {
        let answer: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
        let chunks: Vec<_> = rig.connect(1).send(answer.clone().into()).map(Result::unwrap).collect();
        assert!(chunks.concat() == answer);
        assert_eq!(rig.unsent(), if size > UNCOUNTED_BYTES { size } else { 0 });
    }
    assert_eq!(rig.unsent(), 0);
}

#[test]
fn watchers_of_one_value_share_it_and_a_similar_value_is_kept_apart() {
    let rig = Rig::default();
    let message = |own: u8, last: u8| Bytes::from([&[own][..], &filled(7, MIB - 1), &[last]].concat());
    let send = |own, last| rig.connect(own).send_next(1, || message(own, last)).now_or_never().unwrap();
    let (first, second, similar) = (send(1, 0), send(2, 0), send(3, 9));
    assert_eq!(rig.unsent(), 2 * MIB);
    assert!(
        [first, second, similar].map(|chunks| read(chunks).unwrap()) == [message(1, 0), message(2, 0), message(3, 9)]
    );
}

#[test]
fn a_slow_reader_is_left_alone_while_its_address_has_room() {
    let rig = Rig::default();
    let slow = rig.connect(1).send(filled(1, MIB));
    let _elsewhere = rig.connect(2).send(filled(2, 65 * MIB));
    rig.sweep_later();
    assert_eq!(read(slow).unwrap().len(), MIB);
}

#[tokio::test]
async fn slow_readers_give_way_to_others_at_their_address() {
    let rig = Rig::default();
    let sender = rig.connect(1);
    let mut slow: Vec<_> = (0..130).map(|byte| sender.send(filled(byte, MIB))).collect();
    assert!(sender.caller.admit().is_ok());
    assert!(sender.try_send(filled(200, SMALL_BYTES)).is_ok());
    assert!(sender.send_next(0, || filled(200, SMALL_BYTES)).now_or_never().is_some());
    let refusal = sender.try_send(filled(200, MIB)).err().unwrap();
    assert!(refusal.to_string().contains("128 MiB of unsent answers"), "{refusal}");
    let mut waiting = Box::pin(sender.send_next(0, || filled(200, MIB)));
    assert!((&mut waiting).now_or_never().is_none());

    rig.sweep_later();
    assert_eq!(read(waiting.await).unwrap().len(), MIB);
    assert!(sender.try_send(filled(200, MIB)).is_ok());
    assert_eq!(read(slow.remove(0)), Err(CutOff));
    assert!(read(slow.pop().unwrap()).is_ok());
    assert!(!sender.hang_up.is_cancelled());
}

#[test]
fn a_slow_reader_cannot_keep_a_buffer_that_another_address_pays_for() {
    let rig = Rig::default();
    let (payer, large) = (rig.connect(1), filled(1, 65 * MIB));
    let (prompt, slow) = (payer.send(large.clone()), rig.connect(2).send(large));
    drop(prompt);
    assert!(payer.caller.is_short_of(Unsent));
    rig.sweep_later();
    assert_eq!((rig.unsent(), read(slow)), (0, Err(CutOff)));
}

#[tokio::test]
async fn many_watchers_of_one_value_take_turns_and_none_is_cut_off() {
    let rig = Rig::default();
    let (sender, value) = (rig.connect(1), filled(1, 2 * SMALL_BYTES));
    let (mut watchers, mut in_hyper) = (Vec::new(), Vec::new());
    while let Some(mut chunks) = sender.send_next(0, || value.clone()).now_or_never() {
        in_hyper.extend(chunks.by_ref().take(4));
        watchers.push(chunks);
    }
    assert!(rig.unsent() < 65 * MIB);
    rig.backlog.sweep(Instant::now() + MAX_LAG);
    assert!(watchers.into_iter().all(|rest| read(rest).is_ok()));
}

#[test]
fn a_connection_that_strands_many_chunks_is_closed() {
    let rig = Rig::default();
    let (stuck, other) = (rig.connect(1), rig.connect(1));
    let _in_hyper: Vec<_> = (0..65).flat_map(|byte| stuck.send(filled(byte, MIB))).collect();
    rig.sweep_later();
    assert!(stuck.hang_up.is_cancelled() && !other.hang_up.is_cancelled());
}

#[test]
fn results_that_cannot_be_refused_are_bounded_too() {
    let rig = Rig::default();
    let (sender, zeros) = (rig.connect(1), Bytes::from(vec![0; 100 * MIB]));
    let _results: Vec<_> = (0..5).map(|shorter| sender.send(zeros.slice(shorter..))).collect();
    rig.backlog.sweep(Instant::now());
    assert!(rig.unsent() <= 3 * Unsent.share());
}
