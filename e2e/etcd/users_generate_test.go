package etcd

import (
	"cmp"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
)

// Two callers that are no users: one sends no token, and the other a token that no server made.
const nobody, stranger = "nobody", "stranger"

var ordinaryUsers = []string{"ann", "bob", "cat"}

// The ranges of permissions, around lane 0. They overlap, touch and leave gaps. No two begin at the same key, since
// etcd may then add a second permission for a range where Hamava changes the first.
var permittedRanges = [][2]string{
	{"\x00", "\x00"}, {"000", "001"}, {"000/", "000/aa"}, {"000/\x00", "000/c"}, {"000/a", ""}, {"000/a\x00", "000/b"},
	{"000/aa", "000/c/2"}, {"000/b", "\x00"}, {"000/c/2", "0000"}, {"000/\xff", ""},
}

// A usersGenerator chooses callers and their requests. It learns from the replies who can log in.
type usersGenerator struct {
	*generator
	enabled   bool
	passwords map[string]string
	loggedIn  map[string]bool
}

func (g *usersGenerator) pick(names ...string) string { return names[g.IntN(len(names))] }

func (g *usersGenerator) user() string {
	if g.oneIn(5) {
		return g.pick("root", "root", "")
	}
	return g.pick(ordinaryUsers...)
}

func (g *usersGenerator) role() string {
	if g.oneIn(8) {
		return g.pick("root", "root", "")
	}
	return g.pick("a", "b", "c")
}

func (g *usersGenerator) caller() string {
	if g.oneIn(5) {
		return g.pick("root", "root", nobody, stranger)
	}
	return g.pick(ordinaryUsers...)
}

// Root always keeps a password that works, since nobody else might be left to manage users.
func (g *usersGenerator) password(user string) string {
	if user != "root" && g.oneIn(6) {
		return ""
	}
	return g.pick("one", "two")
}

func (g *usersGenerator) permission() *authpb.Permission {
	keys := permittedRanges[g.IntN(len(permittedRanges))]
	if g.oneIn(12) {
		keys = [][2]string{{"", ""}, {"", "\x00"}, {"b", "a"}, {"a", "a"}}[g.IntN(4)]
	}
	return &authpb.Permission{PermType: authpb.Permission_Type(g.IntN(3)), Key: []byte(keys[0]), RangeEnd: []byte(keys[1])}
}

// login never gives a user a second valid token, since etcd revokes only one of them, chosen at random.
func (g *usersGenerator) login(user string) *pb.AuthenticateRequest {
	if g.loggedIn[user] {
		return &pb.AuthenticateRequest{Name: user, Password: "wrong"}
	}
	return &pb.AuthenticateRequest{Name: user, Password: g.passwords[user]}
}

func (g *usersGenerator) change() proto.Message {
	switch kind, user := g.IntN(100), g.user(); {
	case kind < 10:
		options := &authpb.UserAddOptions{NoPassword: user != "root" && g.oneIn(6)}
		return &pb.AuthUserAddRequest{Name: user, Password: g.password(user), Options: options}
	case kind < 13:
		return &pb.AuthUserDeleteRequest{Name: user}
	case kind < 17:
		return &pb.AuthUserChangePasswordRequest{Name: user, Password: g.password(user)}
	case kind < 37:
		return &pb.AuthUserGrantRoleRequest{User: user, Role: g.role()}
	case kind < 47:
		return &pb.AuthUserRevokeRoleRequest{Name: user, Role: g.role()}
	case kind < 56:
		return &pb.AuthRoleAddRequest{Name: g.role()}
	case kind < 60:
		return &pb.AuthRoleDeleteRequest{Role: g.role()}
	case kind < 61:
		return &pb.AuthRoleGrantPermissionRequest{Name: g.role()}
	case kind < 83:
		return &pb.AuthRoleGrantPermissionRequest{Name: g.role(), Perm: g.permission()}
	case kind < 96:
		permission := g.permission()
		return &pb.AuthRoleRevokePermissionRequest{Role: g.role(), Key: permission.Key, RangeEnd: permission.RangeEnd}
	case kind < 98:
		return &pb.AuthEnableRequest{}
	}
	return &pb.AuthDisableRequest{}
}

func (g *usersGenerator) question() proto.Message {
	switch kind := g.IntN(10); {
	case kind < 3:
		// Not the empty name, which etcd takes for that of a caller without a token.
		return &pb.AuthUserGetRequest{Name: cmp.Or(g.user(), "unknown")}
	case kind < 7:
		return &pb.AuthRoleGetRequest{Role: g.role()}
	case kind < 8:
		return &pb.AuthUserListRequest{}
	case kind < 9:
		return &pb.AuthRoleListRequest{}
	}
	return &pb.AuthStatusRequest{}
}

func (g *usersGenerator) data() proto.Message {
	switch kind := g.IntN(100); {
	case kind < 4:
		return &pb.CompactionRequest{Revision: g.past()}
	case kind < 12:
		r := &pb.WatchCreateRequest{StartRevision: min(g.past(), g.revision)}
		r.Key, r.RangeEnd = g.keys()
		return r
	case kind < 16:
		return &pb.LeaseLeasesRequest{}
	case kind < 21:
		return &pb.LeaseGrantRequest{ID: g.lease(), TTL: 100_000}
	case kind < 26:
		return &pb.LeaseTimeToLiveRequest{ID: g.lease(), Keys: !g.oneIn(4)}
	case kind < 31:
		return &pb.LeaseKeepAliveRequest{ID: g.lease()}
	case kind < 35:
		return &pb.LeaseRevokeRequest{ID: g.lease()}
	case kind < 45:
		return &pb.PutRequest{Key: g.key(), Lease: g.lease()}
	case kind < 58:
		return g.put()
	case kind < 76:
		return g.read()
	case kind < 82:
		return g.remove()
	}
	return g.txn(0)
}

// next returns a caller and its request.
func (g *usersGenerator) next() (string, proto.Message) {
	caller := g.caller()
	_, hasPassword := g.passwords[caller]
	switch kind := g.IntN(100); {
	case g.enabled && hasPassword && !g.loggedIn[caller] && g.oneIn(3):
		return caller, g.login(caller)
	case kind < 1:
		return caller, g.login(g.user())
	case kind < 4 && !g.enabled:
		return caller, &pb.AuthEnableRequest{}
	case kind < 8 && !g.enabled:
		return caller, &pb.AuthUserAddRequest{Name: "root", Password: g.password("root")}
	case kind < 12 && !g.enabled:
		return caller, &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"}
	case kind < 22:
		return "root", g.change()
	case kind < 27:
		return caller, g.change()
	case kind < 40:
		return caller, g.question()
	}
	return caller, g.data()
}

// learn takes note of a request that succeeded.
func (g *usersGenerator) learn(e exchange) {
	g.revision = max(g.revision, e.revision())
	switch r := e.request.(type) {
	case *pb.CompactionRequest:
		g.compacted = r.Revision
	case *pb.AuthEnableRequest:
		g.enabled = true
	case *pb.AuthDisableRequest:
		g.enabled = false
		clear(g.loggedIn)
	case *pb.AuthenticateRequest:
		g.loggedIn[r.Name] = true
	case *pb.AuthUserAddRequest:
		if !r.Options.GetNoPassword() {
			g.passwords[r.Name] = r.Password
		}
	case *pb.AuthUserChangePasswordRequest:
		// After a change to the empty password, no password works.
		if g.passwords[r.Name] = r.Password; r.Password == "" {
			delete(g.passwords, r.Name)
		}
		delete(g.loggedIn, r.Name)
	case *pb.AuthUserDeleteRequest:
		delete(g.passwords, r.Name)
		delete(g.loggedIn, r.Name)
	}
}
