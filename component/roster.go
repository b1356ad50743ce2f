package component

// Subscription is a user's subscription to one of the gateway's contacts. Both are bare JIDs.
type Subscription struct{ User, Contact string }

// roster holds the users' subscriptions to contacts.
type roster struct {
	// subscribers has, for each contact and user, the card that the user was last sent.
	subscribers map[address]map[address]Card
	// contacts counts each user's subscriptions.
	contacts map[address]int
}

func newRoster(stored []Subscription) roster {
	r := roster{subscribers: map[address]map[address]Card{}, contacts: map[address]int{}}
	for _, s := range stored {
		r.put(address(s.User), address(s.Contact), Card{})
	}
	return r
}

func (r roster) has(user, contact address) bool {
	_, found := r.subscribers[contact][user]
	return found
}

// put adds a subscription, or records a new card for one.
func (r roster) put(user, contact address, sent Card) {
	if !r.has(user, contact) {
		r.contacts[user]++
	}
	if r.subscribers[contact] == nil {
		r.subscribers[contact] = map[address]Card{}
	}
	r.subscribers[contact][user] = sent
}

// remove takes a subscription that exists.
func (r roster) remove(user, contact address) {
	delete(r.subscribers[contact], user)
	if len(r.subscribers[contact]) == 0 {
		delete(r.subscribers, contact)
	}
	r.contacts[user]--
	if r.contacts[user] == 0 {
		delete(r.contacts, user)
	}
}
