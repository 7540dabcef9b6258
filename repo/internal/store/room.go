package store

import "context"

// Room is how much of its quota the store takes, in bytes.
type Room struct{ File, InUse, Quota int64 }

// Room returns that of the fullest member in its care. It may be called beside [Care.Run].
func (c *Care) Room(ctx context.Context) (Room, error) {
	_, fullest, err := c.survey(ctx)
	return Room{File: fullest.size, InUse: fullest.inUse, Quota: fullest.quota}, err
}
