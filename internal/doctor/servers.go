package doctor

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	serverPatience = 10 * time.Second
	// maxSkew is far more than a clock that is kept by NTP is ever off.
	maxSkew = 5 * time.Second

	clockRemedy = "keep both clocks by NTP ('timedatectl set-ntp true'): certificates, tokens and the audit log go by them"
)

// Servers checks the host's certificate, each server, and the clock against
// theirs. It also returns the hosts that follow no server; nil if no server says.
func Servers(ctx context.Context, credentials *pki.Credentials, addresses []string) (all []Finding, offline map[model.HostName]bool) {
	if credentials.Expired() {
		return []Finding{{
			Code: certificate, Remedy: "if this host's clock is right, " + rpc.RejoinRemedy,
			Message: "this host's certificate expired at " + credentials.Certificate().NotAfter.Format(time.RFC3339),
		}}, nil
	}
	all = overdue(credentials)
	first := consult(ctx, credentials, addresses, true)
	if first.err != nil {
		return append(all, refusalOf(first.err)), nil
	}
	offline = map[model.HostName]bool{}
	for _, name := range first.GetOfflineHosts() {
		offline[model.HostName(name)] = true
	}

	// An only server has answered, perhaps at an address that it does not know itself.
	servers := first.GetServers()
	answers := slices.Repeat([]answer{first}, len(servers))
	if len(servers) > 1 {
		var asking sync.WaitGroup
		for i, s := range servers {
			asking.Go(func() { answers[i] = consult(ctx, credentials, s.GetAddresses(), false) })
		}
		asking.Wait()
	}
	for i, a := range answers {
		all = append(all, a.findings(servers[i].GetName())...)
	}
	return all, offline
}

// overdue finds a certificate that has missed half of the time for renewing it.
func overdue(c *pki.Credentials) []Finding {
	end := c.Certificate().NotAfter
	if time.Until(end) > end.Sub(c.RenewAt())/2 {
		return nil
	}
	return []Finding{{
		Code: certificate, Message: "this host's certificate has not been renewed, and ends at " + end.Format(time.RFC3339),
		Remedy: "have the agent run and reach a server before then; it renews the certificate by itself",
	}}
}

type answer struct {
	*rpc.CheckMemberResponse
	err error
	// ahead is the least by which the server's clock is ahead, however long the call took.
	ahead time.Duration
}

func consult(ctx context.Context, credentials *pki.Credentials, addresses []string, survey bool) answer {
	ctx, cancel := context.WithTimeout(ctx, serverPatience)
	defer cancel()
	c := client.At(credentials, addresses)
	defer c.Close()
	before := time.Now()
	res, err := c.Directory.CheckMember(ctx, &rpc.CheckMemberRequest{Survey: survey})
	if err != nil {
		return answer{err: c.Explain(err)}
	}
	theirs := res.GetTime().AsTime()
	return answer{CheckMemberResponse: res, ahead: max(0, time.Until(theirs)) + min(0, theirs.Sub(before))}
}

// refusalOf explains why no server would answer.
func refusalOf(err error) Finding {
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired || rpc.IsExpiry(err) {
		return Finding{Code: clock, Message: err.Error(), Remedy: clockRemedy}
	}
	if connect.CodeOf(err) == connect.CodeUnauthenticated || errors.Is(err, pki.ErrWrongCA) {
		return Finding{Code: certificate, Message: err.Error(), Remedy: "until then, this host hears of no change"}
	}
	return Finding{Code: noServer, Message: err.Error(), Remedy: "guests keep talking, but nothing can change until a server is back"}
}

func (a answer) findings(server string) (all []Finding) {
	if a.err != nil {
		return []Finding{{
			Code: serverDown, Message: fmt.Sprintf("server %s does not answer: %v", server, a.err),
			Remedy: fmt.Sprintf("bring it back, or if it is gone for good, run 'weft server remove %s'", server),
		}}
	}
	if !a.GetQuorum() {
		all = append(all, Finding{
			Code: noQuorum, Message: fmt.Sprintf("server %s is in touch with too few members of the store to take writes", server),
			Remedy: "start or reconnect the servers that 'weft get servers' lists as unreachable",
		})
	}
	if a.ahead.Abs() > maxSkew {
		side := "behind"
		if a.ahead < 0 {
			side = "ahead of"
		}
		message := fmt.Sprintf("this host's clock is %s %s that of server %s", a.ahead.Abs().Round(time.Second), side, server)
		all = append(all, Finding{Code: clock, Message: message, Remedy: clockRemedy})
	}
	return all
}
