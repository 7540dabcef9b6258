package api

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"slices"

	"connectrpc.com/connect"

	"weft/repo/internal/state"
)

// A listing is a List request.
type listing interface {
	GetPageSize() uint32
	GetPageToken() string
}

// page returns the part of a listing that a request asks for, and the token of
// the next. from yields the path's objects whose names follow one, in order. So
// a page depends on nothing that a server remembers, nor on its last object's staying.
func page[Object any, M interface{ GetName() string }](req listing, kind state.Kind, path string,
	from func(path, after string) iter.Seq[Object], show func(Object) M,
) (messages []M, next string, _ error) {
	after, ok := readPageToken(req.GetPageToken(), kind, path)
	if !ok {
		return nil, "", refuse(connect.CodeInvalidArgument, "", "page_token %.80q is not from this listing: "+
			"give the last next_page_token as it is, to the same method and with the same path, or none for the first page", req.GetPageToken())
	}
	for o := range from(path, after) {
		if n := len(messages); n > 0 && uint32(n) == req.GetPageSize() {
			return messages, pageToken(kind, path, messages[n-1].GetName()), nil
		}
		messages = append(messages, show(o))
	}
	return messages, "", nil
}

// shortPage is [page] for a short list that is at hand. Asked for whole, it keeps its own order.
func shortPage[M interface{ GetName() string }](req listing, kind state.Kind, all []M) ([]M, string, error) {
	if req.GetPageSize() == 0 && req.GetPageToken() == "" {
		return all, "", nil
	}
	slices.SortFunc(all, func(a, b M) int { return cmp.Compare(a.GetName(), b.GetName()) })
	return page(req, kind, "", func(_, after string) iter.Seq[M] {
		return slices.Values(slices.DeleteFunc(all, func(m M) bool { return m.GetName() <= after }))
	}, func(m M) M { return m })
}

// pageToken has a version, a checksum that ties it to its listing, and the last
// name. It grants nothing: the path alone says what is listed.
func pageToken(kind state.Kind, path, last string) string {
	const version = 1
	sum := crc32.ChecksumIEEE([]byte(string(kind) + "\x00" + path + "\x00" + last))
	return base64.RawURLEncoding.EncodeToString(append(binary.BigEndian.AppendUint32([]byte{version}, sum), last...))
}

func readPageToken(token string, kind state.Kind, path string) (last string, ok bool) {
	const head = 1 + crc32.Size
	b, err := base64.RawURLEncoding.DecodeString(token)
	if err != nil || len(b) <= head {
		return "", token == ""
	}
	last = string(b[head:])
	return last, token == pageToken(kind, path, last)
}
