/*
 * The rounds of one era, and the cuts of its ending (rules 1 to 5 and 7).
 *
 * The era has one ending, as ending.pml shows, so one step decides it here. Notes are never withdrawn, so the properties
 * compare all that any replica could execute from the notes with what another executes from the ending.
 *
 * ROUNDS bounds the era. The first WRITERS seats may have writes; the batches of the others are empty and never noted.
 */
#include "common.pml"

mtype = { understate_own, no_notes, few_notes, note_after_seal, cover_after_seal, few_seals, lowest_cut, few_active,
          early_start, execute_past_cut };
hidden byte committed_batch_kept, one_content;

byte actives;        /* The first so many seats are active. */
byte held[K * K];
byte writes[K];      /* The rounds in which the seat's batch is not empty. */
byte sealed;
byte cut[K];
byte next_start;     /* The next era's first round, or 0 until the ending is decided. */

#define HELD(seat, author) held[(seat) * K + (author)]
#define covered(seat) HELD(seat, seat)
#define promised_held(seat, author) \
  (HELD(seat, author) - (broken(understate_own) && seat == author && HELD(seat, author) > 0))
#define NOTES (broken(no_notes) -> 0 : S - broken(few_notes))

hidden byte round, notes, executable, same_slots;

inline check() {
  for (round : 1 .. ROUNDS) {
    executable = true;
    same_slots = true;
    for (i : 0 .. actives - 1) {
      notes = 0;
      for (j : 0 .. K - 1) {
        /* A suspended seat publishes `held` only with its seal. */
        notes = notes + (j != i && (j < actives || has(sealed, j)) && HELD(j, i) >= round)
      }
      executable = executable && covered(i) >= round && (!has(writes[i], round) || notes >= NOTES);
      if
      :: has(writes[i], round) && round > cut[i] ->
        require(committed_batch_kept, notes < NOTES);
        /* A replica that holds the dropped batch must leave the slot empty, like one that never saw it. */
        require(one_content, !(broken(execute_past_cut) && round < next_start));
        same_slots = false
      :: else
      fi
    }
    require(one_content, !executable || (same_slots && round < next_start))
  }
}

inline check_if_ended() {
  if
  :: next_start > 0 -> check()
  :: else
  fi;
  skip
}

inline cover(write) {
  d_step {
    me < actives && covered(me) < ROUNDS && (!write || me < WRITERS) && (!has(sealed, me) || broken(cover_after_seal));
    covered(me)++;
    writes[me] = writes[me] | (write << covered(me));
    check_if_ended()
  }
}

inline note(author) {
  d_step {
    author < WRITERS && HELD(me, author) < covered(author) && (!has(sealed, me) || broken(note_after_seal));
    HELD(me, author)++;
    check_if_ended()
  }
}

proctype seat(byte me) {
end:
  do
  :: cover(0)
  :: cover(1)
  :: note(0)
  :: note(1)
  :: note(2)
  :: note(3)
  :: note(4)
  :: d_step { !has(sealed, me); sealed = sealed | only(me); check_if_ended() }
  od
}

#define QUORUM (K - S - broken(few_seals))

inline make_ending() {
  for (i : 0 .. actives - 1) {
    cut[i] = (broken(lowest_cut) -> ROUNDS : 0);
    for (j : 0 .. K - 1) {
      if
      :: has(promisers, j) && (broken(lowest_cut) -> promised_held(j, i) < cut[i] : promised_held(j, i) > cut[i]) ->
        cut[i] = promised_held(j, i)
      :: else
      fi
    }
    if
    :: i == 0 || (broken(early_start) -> cut[i] < next_start : cut[i] >= next_start) -> next_start = cut[i] + 1
    :: else
    fi
  }
}

init {
  byte promisers, n;
  atomic {
    pick(actives, K - S - broken(few_active) * S, K);
    for (n : 0 .. K - 1) { run seat(n) }
  }
end:
  do
  :: atomic {
      next_start == 0 && size(sealed) >= QUORUM;
      choose(promisers, sealed);
      d_step {
        if
        :: size(promisers) >= QUORUM -> make_ending(); check()
        :: else
        fi;
        promisers = 0
      }
    }
  od
}
