// Package ui serves a cluster's read-only pages. They are rendered here, whole;
// a few lines of script fetch the open one again and again.
package ui

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"html/template"
	"net/http"
	"strings"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
)

//go:embed assets
var assets embed.FS

var layout = template.Must(template.ParseFS(assets, "assets/page.html"))

const (
	askTimeout = 10 * time.Second
	policy     = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// A Site shows what a client's credentials may read.
type Site struct {
	client *client.Client
	// secret begins every path. It keeps out the machine's other users, and
	// other sites that are open in the browser.
	secret string
	pages  *http.ServeMux
	charts chartCache
}

// A page has a map, tables or a trouble.
type page struct {
	Title   string
	Summary string
	Trouble string
	Stale   string
	Map     template.HTML
	Search  *search
	Tables  []table
}

// New returns a site that lies under [Site.Path].
func New(c *client.Client) *Site {
	s := &Site{client: c, secret: rand.Text(), pages: http.NewServeMux()}
	s.pages.HandleFunc("GET /{$}", s.home)
	s.handle("Fabric", s.fabric)
	s.handle("Hosts", s.hosts)
	s.handle("Tenants", s.tenants)
	s.handle("Networks", s.networks)
	s.handle("Ports", s.ports)
	s.pages.Handle("GET /assets/", http.FileServerFS(assets))
	return s
}

// Path returns that of the first page.
func (s *Site) Path() string { return "/" + s.secret + "/" }

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	given, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch {
	case subtle.ConstantTimeCompare([]byte(given), []byte(s.secret)) == 0:
		http.Error(w, "Open the address that 'weft ui' has printed. It changes at each start.", http.StatusForbidden)
	case r.URL.Path == "/"+s.secret:
		http.Redirect(w, r, s.Path(), http.StatusFound)
	default:
		http.StripPrefix("/"+s.secret, s.pages).ServeHTTP(w, r)
	}
}

// home leads to the fabric, or for a tenant, which may not see that, to its networks.
func (s *Site) home(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), askTimeout)
	defer cancel()
	first := "fabric"
	if _, err := s.hosts(ctx, query{}); connect.CodeOf(err) == connect.CodePermissionDenied {
		first = "networks"
	}
	http.Redirect(w, r, s.Path()+first, http.StatusFound)
}

func (s *Site) handle(title string, fill func(context.Context, query) (page, error)) {
	s.pages.HandleFunc("GET /"+strings.ToLower(title), func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), askTimeout)
		defer cancel()
		p, err := fill(ctx, query{path: strings.Trim(r.FormValue("path"), "/ "), after: r.FormValue("after")})
		status := http.StatusOK
		if err != nil {
			p, status = page{Search: p.Search, Trouble: s.client.Explain(err).Error()}, statusOf(err)
		}
		p.Title, p.Stale = title, s.client.Stale()
		var body bytes.Buffer
		if err := layout.Execute(&body, p); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.WriteHeader(status)
		_, _ = body.WriteTo(w) // the browser may have gone on
	})
}

func statusOf(err error) int {
	switch connect.CodeOf(err) {
	case connect.CodePermissionDenied, connect.CodeUnauthenticated:
		return http.StatusForbidden
	case connect.CodeNotFound:
		return http.StatusNotFound
	case connect.CodeInvalidArgument:
		return http.StatusBadRequest
	default:
		return http.StatusBadGateway
	}
}
