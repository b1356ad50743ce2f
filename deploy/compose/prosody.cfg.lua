-- A small server for one domain. Its certificate and key go into the folder certs, as DOMAIN.crt and DOMAIN.key.
modules_enabled = { "roster", "saslauth", "tls", "disco", "carbons", "pep", "smacks", "csi_simple", "mam", "ping" }
authentication = "internal_hashed"
log = { info = "*console" }

VirtualHost(ENV_DOMAIN)

Component("sip." .. ENV_DOMAIN)
	component_secret = ENV_COMPONENT_SECRET
	component_conflict_resolve = "kick_old"
