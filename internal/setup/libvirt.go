package setup

import (
	"context"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const libvirtHook = "/etc/libvirt/hooks/qemu.d/weft"

// libvirtWithoutHook returns those of libvirt's daemons that were running before
// weft's hook was installed. They look for hooks only as they start.
func libvirtWithoutHook(ctx context.Context) (units []Unit) {
	var hook unix.Stat_t
	var uptime unix.Timespec
	if unix.Stat(libvirtHook, &hook) != nil || unix.ClockGettime(unix.CLOCK_MONOTONIC, &uptime) != nil {
		return nil
	}
	boot := time.Now().Add(-time.Duration(uptime.Nano()))
	installed := time.Unix(hook.Ctim.Unix()) // a package sets the other times
	for _, u := range []Unit{"libvirtd", "virtqemud"} {
		text, _ := u.property(ctx, "ExecMainStartTimestampMonotonic")
		micros, _ := strconv.ParseInt(text, 10, 64) // in doubt, advise a restart
		if u.active(ctx) && boot.Add(time.Duration(micros)*time.Microsecond).Before(installed) {
			units = append(units, u)
		}
	}
	return units
}
