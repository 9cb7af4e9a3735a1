//! Threshold arithmetic for a cluster of `n` members.

/// `f`: how many members may lie.
pub fn faults(n: usize) -> usize {
    n.saturating_sub(1) / 3
}

/// `q`: the smallest size at which any two sets share a correct member.
///
/// The paper's `2f + 1` is that size only when `n = 3f + 1`. At `n = 6` two such sets can be disjoint.
pub fn quorum(n: usize) -> usize {
    if planted!(SmallQuorum) {
        return 2 * faults(n) + 1;
    }
    (n + faults(n) + 1).div_ceil(2)
}

/// `f + 1`: the smallest size at which any set has a correct member.
pub fn weak_quorum(n: usize) -> usize {
    faults(n) + 1
}

/// The `k`-th highest of `values`, counting from 1. With `k = f + 1`, a correct member claims at least as much.
pub fn kth_highest<T: Ord>(values: impl IntoIterator<Item = T>, k: usize) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_unstable();
    values.into_iter().rev().nth(k.checked_sub(1)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quorums_share_a_correct_member_and_the_correct_members_make_one() {
        for n in 4..=crate::limits::MAX_MEMBERS {
            let (f, q) = (faults(n), quorum(n));
            assert!(2 * q - n > f, "two quorums of {n} may share only liars");
            assert!(2 * (q - 1) <= n + f, "a smaller quorum of {n} would do");
            assert!(q <= n - f, "the correct members of {n} are no quorum");
        }
    }

    #[test]
    fn kth_highest_needs_k_values() {
        assert_eq!(kth_highest([3, 9, 5], 2), Some(5));
        assert_eq!(kth_highest([3], 2), None);
    }
}
