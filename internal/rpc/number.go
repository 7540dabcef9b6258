package rpc

import (
	"fmt"

	"weft/internal/model"
)

func fromNumbers(numbers []model.PortNumber) (messages []*PortNumber) {
	for _, n := range numbers {
		messages = append(messages, &PortNumber{HostId: uint32(n.Host), Number: uint32(n.Number), Since: n.Since})
	}
	return messages
}

// numbersOf checks the ranges while it can: cut to 16 bits, a number might be another port's.
func numbersOf(f *fields, messages []*PortNumber) (numbers []model.PortNumber) {
	if len(messages) > model.NumbersKept {
		f.faults.Add(f.object, "numbers", fmt.Errorf("%d are too many: a port has at most %d", len(messages), model.NumbersKept))
		return nil
	}
	for i, m := range messages {
		if id := m.GetHostId(); id == 0 || id > model.MaxHosts {
			f.faults.Add(f.object, model.Item("numbers", i), fmt.Errorf("host %d is out of range", id))
		}
		if n := m.GetNumber(); n == 0 || n > model.MaxPortNumber {
			f.faults.Add(f.object, model.Item("numbers", i), fmt.Errorf("number %d is out of range", n))
		}
		numbers = append(numbers, model.PortNumber{Host: model.HostID(m.GetHostId()), Number: uint16(m.GetNumber()), Since: m.GetSince()})
	}
	return numbers
}
