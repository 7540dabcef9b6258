package ui

import (
	"context"
	"fmt"
	"html/template"
	"sync"

	"weft/internal/drawing"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
)

// A chartCache spares reading a large plan at each look.
type chartCache struct {
	mu       sync.Mutex
	settings model.Fabric
	chart    modes.Chart
}

func (c *chartCache) of(f model.Fabric) modes.Chart {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chart.Fabric == nil || !c.settings.Equal(f) {
		c.settings, c.chart = f, modes.NewChart(f)
	}
	return c.chart
}

func (s *Site) fabric(ctx context.Context, _ query) (page, error) {
	settings, err := s.client.Config.GetFabric(ctx, &rpc.GetFabricRequest{})
	if err != nil {
		return page{}, err
	}
	hosts, err := s.client.Config.ListHosts(ctx, &rpc.ListHostsRequest{})
	if err != nil {
		return page{}, err
	}
	f, _ := settings.GetFabric().Model() // the server has checked it
	v := newSurvey(f, s.charts.of(f), hosts.GetHosts())
	if f.Discover {
		switches, err := s.client.Switches.ListSwitches(ctx, &rpc.ListSwitchesRequest{})
		if err != nil {
			return page{}, err
		}
		v.hear(switches.GetSwitches())
	}

	p := page{Map: template.HTML(drawing.Map(v.topology, v.marks))} // which escapes every name
	p.Summary = fmt.Sprintf("Mode %s. Hosts online: %d of %d. Failed paths: %d.", f.ModeInUse(), v.online, len(hosts.GetHosts()), v.failed)
	if v.hidden > 0 {
		p.Summary += fmt.Sprintf(" Hosts left off the map: %d.", v.hidden)
	}
	for _, t := range []table{
		{Caption: "Switches in trouble", Heads: []string{"Where", "State", "Why"}, Rows: v.faults},
		{Caption: "Failed paths", Heads: []string{"From", "To", "Failed", "Paths"}, Rows: v.outages},
	} {
		if n := len(t.Rows); n > pageSize {
			t.Caption, t.Rows = fmt.Sprintf("%s: the first %d of %d", t.Caption, pageSize, n), t.Rows[:pageSize]
		}
		if len(t.Rows) > 0 {
			p.Tables = append(p.Tables, t)
		}
	}
	return p, nil
}
