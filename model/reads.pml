/*
 * Linearizable reads at seat 0, across ERAS eras and ROUNDS rounds (rules 1 and 8 to 10).
 *
 * It takes from the other models that an era has one ending, and that the next era starts after every executed round.
 * All else goes against the reader: the other seats cover and commit every round at once, every round has a write, some
 * replica learns each ending the moment it is decided, and the reader learns one only to enter a later era.
 *
 * Leases and waits both last T, so only the order of their starts matters. When the wait for an ending is over, a lease
 * has run out if it was asked for before that ending was decided. No lease runs out sooner.
 *
 * With RESEAT, an ending may also adopt any set of seats among the K clusters, and any s up to S that they allow.
 */
#include "common.pml"

mtype = { unnamed_era, no_lease, few_grants, grant_after_seal, grant_after_entering, lease_from_grant, read_after_seal,
          read_suspended, h_of_old_era, no_wait, wait_for_last_ending, execute_dropped_at_once };
hidden byte no_stale_read;

#if ERAS > 4
#error "a seat has steps for four eras"
#endif

#define READER 0

typedef Era {
  byte start, seats, survive, actives;
  byte covered;      /* The reader's last round in this era, or 0. */
  bool waiting       /* Its ending waits, and T has not passed. */
}
Era era[ERAS];
byte newest;         /* The era that has no ending yet. */
byte entered[K];
byte sealed;         /* The seats that have sealed the era that they are in. */
byte promisers;      /* The seats that have sealed the newest era. */
byte last_covered;   /* The reader's last round in any era. Only the broken rules use it. */
byte executed;       /* The highest round that any replica has executed. */

/* A read rests on one lease, so the reader needs only one at a time. */
bool asked;
byte asked_in;       /* The newest era at the time t that the reader noted. */
byte grants;
bool leased;

#define own era[entered[READER]]
#define covered_in(e) (era[e].covered > 0 -> era[e].covered : era[e].start - 1)
#define H (broken(h_of_old_era) -> last_covered : covered_in(entered[READER]))
#define may_read ((has(own.actives, READER) || broken(read_suspended)) && (leased || broken(no_lease)) && \
                  (!has(sealed, READER) || broken(read_after_seal)))

inline drop_lease() { asked = false; asked_in = 0; grants = 0; leased = false }

inline enter(e) {
  d_step {
    entered[me] < e && e <= newest;
    entered[me] = e;
    sealed = sealed & ~only(me);
    if
    :: me == READER -> drop_lease()
    :: else
    fi
  }
}

proctype seat(byte me) {
end:
  do
  :: enter(1) :: enter(2) :: enter(3)
  :: d_step {
      /* A seal of an era that has ended only stops reads and grants, so it is left out. */
      entered[me] == newest && newest < ERAS - 1 && has(era[newest].seats, me) && !has(sealed, me);
      sealed = sealed | only(me);
      promisers = promisers | only(me)
    }
  :: d_step {
      asked && !leased && me != READER && has(own.seats, me) && !has(grants, me) &&
        (entered[me] != entered[READER] || !has(sealed, me) || broken(grant_after_seal)) &&
        (entered[me] <= entered[READER] || broken(grant_after_entering));
      grants = grants | only(me)
    }
  od
}

proctype reader() {
end:
  do
  :: d_step {
      has(own.actives, READER) && !has(sealed, READER) && covered_in(entered[READER]) < ROUNDS;
      own.covered = covered_in(entered[READER]) + 1;
      last_covered = (broken(h_of_old_era) || broken(unnamed_era) -> own.covered : 0)
    }
  :: d_step { !asked && has(own.seats, READER); asked = true; asked_in = newest }
  :: d_step {
      asked && !leased && size(grants) >= own.survive - broken(few_grants);
      leased = true;
      grants = 0;
      asked_in = (broken(lease_from_grant) -> newest : asked_in)
    }
  /* The reader may answer from round H, so no replica may be past it. */
  :: d_step { may_read; require(no_stale_read, executed <= H) }
  od
}

hidden byte home, held_back;

/* Executes the next round if the rules allow it. `home` is the era that the round belongs to. */
inline execute() {
  home = 0;
  held_back = false;
  do
  :: home < newest && era[home + 1].start <= executed + 1 ->
    held_back = era[home].waiting || (held_back && !broken(wait_for_last_ending));
    home++
  :: else -> break
  od;
  if
  :: held_back
  :: else ->
    if
    /* Every active seat covered the round, as each has whose slot is within its cut. */
    :: !has(era[home].actives, READER) || era[home].covered > executed ||
       (broken(unnamed_era) && last_covered > executed) ||
    /* The ending leaves the reader's slot empty. */
       (home < newest && (!era[home].waiting || broken(execute_dropped_at_once))) -> executed++
    :: else
    fi
  fi
}

inline finish_wait(e) {
  d_step {
    e < newest && era[e].waiting;
    era[e].waiting = false;
    if
    :: asked && asked_in <= e -> drop_lease()
    :: else
    fi
  }
}

proctype replica() {
end:
  do
  :: d_step { executed < ROUNDS; execute() }
  :: finish_wait(0) :: finish_wait(1) :: finish_wait(2)
  od
}

#define quorum(e) (size(era[e].seats) - era[e].survive)
#define allowed(n) (n > 2 * survive && size(actives) >= n - survive)

init {
  byte used, seats, survive, actives, last;
  atomic {
    choose(actives, ALL);
    if
    :: size(actives) < K - S -> actives = ALL
    :: else
    fi;
    era[0].start = 1; era[0].seats = ALL; era[0].survive = S; era[0].actives = actives;
    for (last : 0 .. K - 1) { run seat(last) }
    run reader();
    run replica();
    actives = 0; last = 0
  }
end:
  do
  :: atomic {
      size(promisers) >= quorum(newest);
      choose(used, promisers);
      if
      :: size(used) >= quorum(newest) ->
#ifdef RESEAT
        choose(seats, ALL);
        pick(survive, 0, S);
#else
        seats = ALL;
        survive = S;
#endif
        /* Any claims: the next active seats are any of the promisers and the new seats. */
        choose(actives, seats & (used | ~era[newest].seats));
        pick(last, executed, ROUNDS)
      :: else
      fi;
      d_step {
        if
        :: allowed(size(seats)) && last + 1 >= era[newest].start && (!has(used, READER) || last >= era[newest].covered) ->
          era[newest].waiting = !within(era[newest].actives, used) && !broken(no_wait);
          /* Only the reader's part of an old active set is read again. */
          era[newest].actives = era[newest].actives & only(READER);
          newest++;
          era[newest].start = last + 1;
          era[newest].seats = seats;
          era[newest].survive = survive;
          era[newest].actives = (newest < ERAS - 1 -> actives : actives & only(READER));
          promisers = 0
        :: else
        fi;
        used = 0; seats = 0; survive = 0; actives = 0; last = 0
      }
    }
  od
}
