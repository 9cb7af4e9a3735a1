package etcd

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
)

// A lane has few keys, so that its requests meet. etcd also sorts no more than twelve stably.
var suffixes = []string{"", "\x00", "a", "a\x00", "aa", "ab", "b", "c/1", "c/2", "\xff", "\xff\xff"}

// A generator makes requests about one lane's keys and leases.
type generator struct {
	*rand.Rand
	lane int
	// The store's, before the requests that are being made.
	revision, compacted int64
	// Revisions at which the lane changed, which makes comparisons with them hold.
	changes []int64
	// Whether etcd permits an empty range depends on how the permissions around it are divided.
	noEmptyRanges bool
}

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g *generator) prefix() string { return fmt.Sprintf("%03d/", g.lane) }

func (g *generator) key() []byte {
	if g.oneIn(500) {
		return nil
	}
	return []byte(g.prefix() + suffixes[g.IntN(len(suffixes))])
}

// keys may be one key, the lane, a part of it, or a range that ends before it begins.
func (g *generator) keys() (key, end []byte) {
	switch g.IntN(4) {
	case 0:
		return []byte(g.prefix()), fmt.Appendf(nil, "%03d0", g.lane)
	case 1:
		if key, end = g.key(), g.key(); g.noEmptyRanges && bytes.Compare(key, end) >= 0 {
			return key, nil
		}
		return key, end
	}
	return g.key(), nil
}

func (g *generator) value() []byte {
	return []byte([]string{"", "x", "y", "xy", "\x00\xff"}[g.IntN(5)])
}

func (g *generator) lease() int64 { return int64(10*g.lane + 1 + g.IntN(3)) }

// past is never a revision that a concurrent request might make.
func (g *generator) past() int64 {
	switch g.IntN(10) {
	case 0:
		return g.revision + 1_000_000
	case 1:
		return max(1, g.compacted-1+g.Int64N(3))
	case 2, 3:
		return 1 + g.Int64N(g.revision)
	}
	if len(g.changes) == 0 {
		return g.revision
	}
	return g.changes[max(0, len(g.changes)-1-g.IntN(8))]
}

func (g *generator) sometimes(n int, value func() int64) int64 {
	if g.oneIn(n) {
		return min(value(), g.revision+1_000_000)
	}
	return 0
}

func (g *generator) read() *pb.RangeRequest {
	r := &pb.RangeRequest{
		Revision: g.sometimes(4, g.past), Limit: g.sometimes(3, func() int64 { return g.Int64N(6) - 1 }),
		Serializable: g.oneIn(4), KeysOnly: g.oneIn(6), CountOnly: g.oneIn(8),
		MinModRevision: g.sometimes(12, g.past), MaxModRevision: g.sometimes(12, g.past),
		MinCreateRevision: g.sometimes(12, g.past), MaxCreateRevision: g.sometimes(12, g.past),
	}
	r.Key, r.RangeEnd = g.keys()
	if g.oneIn(2) {
		r.SortTarget, r.SortOrder = pb.RangeRequest_SortTarget(g.IntN(5)), pb.RangeRequest_SortOrder(g.IntN(3))
		// Given a target and no order, etcd applies the limit before it sorts: a documented difference.
		if r.SortOrder == pb.RangeRequest_NONE && r.SortTarget != pb.RangeRequest_KEY {
			r.Limit = 0
		}
	}
	return r
}

func (g *generator) put() *pb.PutRequest {
	r := &pb.PutRequest{Key: g.key(), PrevKv: g.oneIn(3), IgnoreValue: g.oneIn(20), IgnoreLease: g.oneIn(20)}
	if !r.IgnoreValue {
		r.Value = g.value()
	}
	if !r.IgnoreLease && g.oneIn(5) {
		r.Lease = g.lease()
	}
	return r
}

func (g *generator) remove() *pb.DeleteRangeRequest {
	r := &pb.DeleteRangeRequest{Key: g.key(), PrevKv: g.oneIn(2)}
	if g.oneIn(4) {
		r.Key, r.RangeEnd = g.keys()
	}
	return r
}

func (g *generator) compare() *pb.Compare {
	c := &pb.Compare{Result: pb.Compare_CompareResult(g.IntN(4)), Target: pb.Compare_CompareTarget(g.IntN(5))}
	c.Key, c.RangeEnd = g.keys()
	switch c.Target {
	case pb.Compare_VERSION:
		c.TargetUnion = &pb.Compare_Version{Version: g.Int64N(3)}
	case pb.Compare_CREATE:
		c.TargetUnion = &pb.Compare_CreateRevision{CreateRevision: g.sometimes(2, g.past)}
	case pb.Compare_MOD:
		c.TargetUnion = &pb.Compare_ModRevision{ModRevision: g.past()}
	case pb.Compare_VALUE:
		c.TargetUnion = &pb.Compare_Value{Value: g.value()}
	case pb.Compare_LEASE:
		c.TargetUnion = &pb.Compare_Lease{Lease: g.sometimes(2, g.lease)}
	}
	return c
}

func (g *generator) txn(depth int) *pb.TxnRequest {
	steps := func() (list []*pb.RequestOp) {
		for range g.IntN(4) {
			step := &pb.RequestOp{}
			switch kind := g.IntN(10); {
			case kind < 4:
				step.Request = &pb.RequestOp_RequestPut{RequestPut: g.put()}
			case kind < 5:
				step.Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: g.remove()}
			case kind < 6 && depth < 3:
				step.Request = &pb.RequestOp_RequestTxn{RequestTxn: g.txn(depth + 1)}
			default:
				step.Request = &pb.RequestOp_RequestRange{RequestRange: g.read()}
			}
			list = append(list, step)
		}
		return list
	}
	r := &pb.TxnRequest{Success: steps(), Failure: steps()}
	for range g.IntN(3) {
		r.Compare = append(r.Compare, g.compare())
	}
	return r
}

// invalid has one fault, since a request with several may be refused for any of them.
func (g *generator) invalid() proto.Message {
	key := []byte(g.prefix())
	switch g.IntN(6) {
	case 0:
		return &pb.PutRequest{Key: key, Value: key, IgnoreValue: true}
	case 1:
		return &pb.PutRequest{Key: key, Lease: 1, IgnoreLease: true}
	case 2:
		return &pb.RangeRequest{Key: key, SortOrder: pb.RangeRequest_SortOrder(g.IntN(5)), SortTarget: 5}
	case 3:
		return &pb.TxnRequest{Failure: []*pb.RequestOp{{}}}
	case 4:
		return &pb.LeaseGrantRequest{ID: g.lease(), TTL: 9_000_000_001}
	}
	r := &pb.TxnRequest{}
	for range 129 {
		r.Compare = append(r.Compare, &pb.Compare{Key: key})
	}
	return r
}

// request makes one whose failure does not depend on what other lanes do meanwhile.
func (g *generator) request(mayRevoke bool) proto.Message {
	switch kind := g.IntN(100); {
	case mayRevoke:
		return &pb.LeaseRevokeRequest{ID: g.lease()}
	case kind < 30:
		return g.put()
	case kind < 60:
		return g.read()
	case kind < 62:
		return &pb.RangeRequest{Key: g.key(), RangeEnd: []byte{0}, Limit: 1 + g.Int64N(20), Revision: g.sometimes(2, g.past)}
	case kind < 69:
		return g.remove()
	case kind < 92:
		return g.txn(0)
	case kind < 95:
		return &pb.LeaseGrantRequest{ID: g.lease(), TTL: 100_000 + g.Int64N(10)}
	case kind < 97:
		return &pb.LeaseTimeToLiveRequest{ID: g.lease(), Keys: g.oneIn(2)}
	case kind < 99:
		return &pb.LeaseKeepAliveRequest{ID: g.lease()}
	}
	return g.invalid()
}

// alone makes a request that concerns all lanes.
func (g *generator) alone() proto.Message {
	switch kind := g.IntN(12); {
	case kind < 4:
		return &pb.CompactionRequest{Revision: g.past()}
	case kind < 5:
		return &pb.LeaseLeasesRequest{}
	case kind < 6:
		return &pb.DeleteRangeRequest{Key: g.key(), RangeEnd: []byte{0}, PrevKv: true}
	case kind < 7:
		return &pb.PutRequest{Key: []byte("large"), Value: make([]byte, 1600<<10)}
	}
	r := &pb.WatchCreateRequest{StartRevision: min(g.past(), g.revision), PrevKv: g.oneIn(2), WatchId: g.Int64N(3)}
	r.Key, r.RangeEnd = g.keys()
	if g.oneIn(3) {
		r.Filters = append(r.Filters, pb.WatchCreateRequest_FilterType(g.IntN(2)))
	}
	return r
}
