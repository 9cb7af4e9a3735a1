/*
 * Progress in one era when S clusters are lost for good (rules 3 to 6 and 8).
 *
 * First anything may happen, in up to BALLOTS ballots and under any claims. Then any S clusters vanish, with every note
 * and batch that only they hold. From then on a timer fires only when no survivor has a step left. The survivors may
 * suspect the lost seats and open one more ballot. After that they must all have entered the next era with its batches,
 * unless this era still has all its active seats and commits. Every step adds to the state, so no run is endless.
 *
 * The era has one round, in which the first WRITERS seats may have a write. A set of batches is the set of their seats.
 */
#include "common.pml"

mtype = { few_active, ignore_higher_ballot, fixed_claims, accept_without_data };
hidden byte survivors_progress;

#define LAST (BALLOTS + 1)
#if LAST > 4 || WRITERS > 3
#error "a seat has steps for four ballots and three batches"
#endif

typedef Ballot {
  byte opener;       /* A set, which is empty until the ballot is opened. */
  byte promisers;
  byte reported[K];  /* The ballot that each promiser had last accepted. */
  byte cuts;         /* The batches that the proposed ending keeps. */
  byte acceptors
}
Ballot ballot[LAST + 1];
byte promised[K], accepted[K];
byte batches[K];     /* What each seat holds. */
byte held[K];        /* What it held when it sealed. */
byte actives, entered, suspected;
byte alive = ALL;
byte kept;           /* The cuts of the decided ending, once a seat has entered by it. */

#define settled (alive != ALL)
#define takes_part(seat) (has(alive, seat) && !has(entered, seat))

hidden byte adopted, needed;

inline promise(seat, b) {
  held[seat] = (promised[seat] == 0 -> batches[seat] : held[seat]);
  promised[seat] = b;
  ballot[b].promisers = ballot[b].promisers | only(seat);
  ballot[b].reported[seat] = (ballot[b].acceptors == 0 -> accepted[seat] : 0)
}

inline open(seat, b) { ballot[b].opener = only(seat); promise(seat, b) }

inline accept(b) {
  if
  :: promised[me] < b -> promise(me, b)
  :: else
  fi;
  accepted[me] = b;
  ballot[b].acceptors = ballot[b].acceptors | only(me)
}

/* Whether the owner holds the `held` and the accepted cuts of a seat's promise. */
#define usable(b, seat) (seat < K && has(ballot[b].promisers & alive, seat) && \
                         within(held[seat] | ballot[ballot[b].reported[seat]].cuts, batches[me]))
#define usable_set(b) (usable(b, 0) | usable(b, 1) << 1 | usable(b, 2) << 2 | usable(b, 3) << 3 | usable(b, 4) << 4)
#define enough(set) (size(set) >= K - S && (!settled || within(actives & ~suspected, set)))

inline propose(b) {
  adopted = 0;
  needed = 0;
  for (i : 0 .. K - 1) {
    if
    :: has(used, i) ->
      needed = needed | held[i];
      adopted = (ballot[b].reported[i] > adopted -> ballot[b].reported[i] : adopted)
    :: else
    fi;
    ballot[b].reported[i] = 0
  }
  ballot[b].cuts = (adopted > 0 -> ballot[adopted].cuts : needed);
  accept(b)
}

#define may_open(b) (b <= BALLOTS && !settled && takes_part(me) && has(actives, me) && \
                     b > promised[me] && !ballot[b].opener)
#define may_promise(b) (b <= LAST && takes_part(me) && b > promised[me] && (ballot[b].promisers & alive) && \
                        (promised[me] == 0 || !broken(ignore_higher_ballot)))
#define may_accept(b) (b <= LAST && takes_part(me) && b >= promised[me] && b != accepted[me] && \
                       (ballot[b].acceptors & alive) && \
                       (within(ballot[b].cuts, batches[me]) || broken(accept_without_data)))
#define may_enter(b) (b <= LAST && takes_part(me) && size(ballot[b].acceptors & alive) > S && \
                      within(ballot[b].cuts, batches[me]))

#define steps_of_ballot(b) \
  :: d_step { may_open(b); open(me, b) } \
  :: d_step { may_promise(b); promise(me, b) } \
  :: d_step { may_accept(b); accept(b) } \
  :: d_step { may_enter(b); entered = entered | only(me); kept = ballot[b].cuts }

/* `batches` of a lost cluster is empty, so this is what the living hold. */
#define holds(seat) (seat < K -> batches[seat] : 0)
#define AVAILABLE (holds(0) | holds(1) | holds(2) | holds(3) | holds(4))
#define fetch(author) \
  d_step { has(alive, me) && has(AVAILABLE & ~batches[me], author); batches[me] = batches[me] | only(author) }

proctype seat(byte me) {
  byte used, mine;
end:
  do
  :: d_step {
      me < WRITERS && takes_part(me) && has(actives, me) && promised[me] == 0 && !has(batches[me], me);
      batches[me] = batches[me] | only(me)
    }
  :: fetch(0) :: fetch(1) :: fetch(2)
  steps_of_ballot(1)
  steps_of_ballot(2)
  steps_of_ballot(3)
  steps_of_ballot(4)
  :: d_step { takes_part(me) && (entered & alive) && within(kept, batches[me]); entered = entered | only(me) }
  :: atomic {
      takes_part(me) && has(ballot[promised[me]].opener, me) && accepted[me] != promised[me] &&
        enough(usable_set(promised[me]));
      mine = promised[me];
      if
      :: settled -> used = usable_set(mine)
      :: else -> choose(used, usable_set(mine))
      fi;
      d_step {
        if
        :: enough(used) -> propose(mine)
        :: else
        fi;
        used = 0;
        mine = 0
      }
    }
  od
}

/* Forgets what no survivor can read any more, which merges states. */
inline lose(lost) {
  alive = ALL & ~lost;
  entered = entered & alive;
  for (i : 0 .. K - 1) {
    if
    :: has(lost, i) ->
      batches[i] = 0; held[i] = 0; promised[i] = 0; accepted[i] = 0;
      for (j : 1 .. BALLOTS) {
        ballot[j].opener = ballot[j].opener & alive;
        ballot[j].promisers = ballot[j].promisers & alive;
        ballot[j].acceptors = ballot[j].acceptors & alive;
        ballot[j].reported[i] = 0
      }
    :: else
    fi
  }
  skip
}

#define is_unsealed(seat) (seat >= K || promised[seat] == 0)
#define UNSEALED (is_unsealed(0) && is_unsealed(1) && is_unsealed(2) && is_unsealed(3) && is_unsealed(4))
/* With no step left, every survivor holds every batch, and the active ones note them. */
#define COMMITS (UNSEALED && entered == 0 && within(actives, alive) && size(actives) > S)
#define DONE (entered == alive || COMMITS)
/* A higher ballot needs K - S promises for the current one. */
#define may_reopen(seat) (takes_part(seat) && has(actives, seat) && !ballot[LAST].opener && \
                          (promised[seat] == 0 || size(ballot[promised[seat]].promisers) >= K - S))
#define reopen(seat) d_step { seat < K && may_reopen(seat); open(seat, LAST) }

init {
  byte chosen, n;
  atomic {
    pick(n, K - S - broken(few_active) * S, K);
    actives = first(n);
    for (n : 0 .. K - 1) { run seat(n) }
  }
  do
  :: atomic {
      !settled;
      choose(chosen, ALL);
      d_step {
        if
        :: size(chosen) == S -> lose(chosen)
        :: else
        fi;
        chosen = 0
      }
    }
  :: atomic {
      timeout;
      if
      :: DONE -> break
      :: else
      fi;
      if
      :: suspected == 0 && (UNSEALED || !broken(fixed_claims)) -> suspected = ALL & ~alive
      :: else ->
        if
        :: reopen(0) :: reopen(1) :: reopen(2) :: reopen(3) :: reopen(4)
        :: else -> require(survivors_progress, false); break
        fi
      fi
    }
  od
}
