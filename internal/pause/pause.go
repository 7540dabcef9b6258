// Package pause is sleep that a context can cut short.
package pause

import (
	"context"
	"time"
)

// For waits for d, and reports whether ctx has outlasted it.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
