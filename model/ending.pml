/*
 * The ballots that decide one era's ending (rules 4 to 6 and 8).
 *
 * An ending is named after the ballot that made it, so no two ballots make the same one. The owner may use any K - S
 * promises, which covers every set of claims and every choice of batches that it holds.
 *
 * Ballots run from 1 to BALLOTS, and the first ACTIVES seats own them in turn. 0 stands for none.
 */
#include "common.pml"

mtype = { few_seals, forget_accepted, lowest_accepted, accept_old_ballot, few_acceptances, enter_undecided };
hidden byte one_ending;

#if BALLOTS > 5
#error "a seat has steps for five ballots"
#endif

typedef Ballot {
  byte promisers;
  byte reported[K];  /* The ballot that each promiser had last accepted. */
  byte ending;
  byte acceptors
}
Ballot ballot[BALLOTS + 1];
byte promised[K], accepted[K];
byte entered_by;     /* The ending with which some seat has entered the next era. */

#define me _pid
#define owner(b) (((b) - 1) % ACTIVES)
#define QUORUM (K - S - broken(few_seals))

hidden byte adopted;

inline accept(b) {
  promised[me] = (b > promised[me] -> b : promised[me]);
  accepted[me] = b;
  ballot[b].acceptors = ballot[b].acceptors | only(me);
  if
  :: size(ballot[b].acceptors) > S - broken(few_acceptances) -> enter(ballot[b].ending)
  :: else
  fi
}

inline enter(by) {
  require(one_ending, entered_by == 0 || entered_by == by);
  entered_by = by
}

inline propose(b) {
  adopted = 0;
  for (i : 0 .. K - 1) {
    j = (has(used, i) && !broken(forget_accepted) -> ballot[b].reported[i] : 0);
    if
    :: j > 0 && (adopted == 0 || (broken(lowest_accepted) -> j < adopted : j > adopted)) -> adopted = j
    :: else
    fi;
    /* Nothing reads the promises again, and forgetting them merges states. */
    ballot[b].reported[i] = 0
  }
  ballot[b].promisers = 0;
  ballot[b].ending = (adopted > 0 -> ballot[adopted].ending : b);
  accept(b)
}

#define is_open(b) (ballot[b].promisers != 0 || ballot[b].ending != 0)

inline promise(b) {
  d_step {
    b <= BALLOTS && b > promised[me] && (me == owner(b) || is_open(b));
    promised[me] = b;
    if
    :: ballot[b].ending == 0 ->
      ballot[b].promisers = ballot[b].promisers | only(me);
      ballot[b].reported[me] = accepted[me]
    :: else
    fi
  }
}

inline follow(b) {
  d_step {
    b <= BALLOTS && ballot[b].ending != 0 && !has(ballot[b].acceptors, me) &&
      (b >= promised[me] || broken(accept_old_ballot));
    accept(b)
  }
}

active [K] proctype seat() {
  byte used, mine;
end:
  do
  :: promise(1) :: promise(2) :: promise(3) :: promise(4) :: promise(5)
  :: follow(1) :: follow(2) :: follow(3) :: follow(4) :: follow(5)
  :: atomic {
      promised[me] > 0 && owner(promised[me]) == me && size(ballot[promised[me]].promisers) >= QUORUM;
      mine = promised[me];
      choose(used, ballot[mine].promisers);
      d_step {
        if
        :: size(used) >= QUORUM -> propose(mine)
        :: else
        fi;
        used = 0;
        mine = 0
      }
    }
  :: d_step { broken(enter_undecided) && accepted[me] > 0; enter(ballot[accepted[me]].ending) }
  od
}
