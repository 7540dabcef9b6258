package plan

// A progress follows the passes that a planner makes over a request's ports.
type progress struct {
	report       func(done, total int)
	steps, total int
}

// step counts one port of one pass.
func (p *progress) step() {
	const passes, every = 5, 1000
	if p.steps++; p.report != nil && p.steps%(passes*every) == 0 && p.steps/passes <= p.total {
		p.report(p.steps/passes, p.total)
	}
}
