/* Sets of seats are bit masks. K, S and the other bounds come from the table in `checks`. */

#define ALL ((1 << K) - 1)
#define only(seat) (1 << (seat))
#define first(n) ((1 << (n)) - 1)
#define has(set, seat) (((set) >> (seat)) & 1)
#define within(part, whole) (((part) & ~(whole)) == 0)
#define size(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3) + has(set, 4))

#if K > 5
#error "size() counts at most five seats"
#endif

#ifndef BREAK
#define BREAK nothing
#endif
mtype = { nothing };
#define broken(rule) (BREAK == rule)

/* Goes through a variable so that Spin reports a violation under the property's name. */
#define require(property, condition) property = (condition); assert(property)

/* Scratch space for a single d_step. */
hidden byte i, j;

/* Sets `chosen`, which must be empty, to any subset of `set`. */
#define maybe(chosen, set, seat) if :: has(set, seat) -> chosen = chosen | only(seat) :: true fi
inline choose(chosen, set) {
  maybe(chosen, set, 0); maybe(chosen, set, 1); maybe(chosen, set, 2); maybe(chosen, set, 3); maybe(chosen, set, 4)
}

/* Sets `chosen` to any number from `low` to `high`. */
inline pick(chosen, low, high) {
  chosen = low;
  do
  :: chosen < high -> chosen++
  :: break
  od;
  skip
}
