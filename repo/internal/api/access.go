package api

import (
	"strings"

	"weft/internal/pki"
	"weft/internal/rpc"
)

// roles is a set of the kinds of caller.
type roles uint16

const (
	forAdmin roles = 1 << iota
	// What a read-only credential may not call counts as a write, and users' writes are audited.
	forReader
	// A tenant's requests must also pass [narrow].
	forTenant
	forHost
	forServer
	forReadOnlyServer
	forSwitch
	// forAnyone needs no certificate, so its handler must ask for other proof.
	forAnyone
)

// roleNames is in the order of the constants.
var roleNames = []pki.Role{pki.RoleAdmin, pki.RoleReadOnly, pki.RoleTenant, pki.RoleHost, pki.RoleServer, pki.RoleReadOnlyServer, pki.RoleSwitch}

// access says who may call each method. Nobody may call one that has no row.
var access = map[string]roles{
	rpc.ConfigServiceApplyProcedure:         forAdmin | forTenant,
	rpc.ConfigServiceApplyStreamProcedure:   forAdmin | forTenant,
	rpc.ConfigServiceExportStreamProcedure:  forAdmin | forReader | forTenant,
	rpc.ConfigServiceExportProcedure:        forAdmin | forReader | forTenant,
	rpc.ConfigServiceWaitProcedure:          forAdmin | forReader | forTenant,
	rpc.ConfigServiceListTenantsProcedure:   forAdmin | forReader | forTenant,
	rpc.ConfigServiceCreateTenantProcedure:  forAdmin,
	rpc.ConfigServiceSetTenantProcedure:     forAdmin,
	rpc.ConfigServiceDeleteTenantProcedure:  forAdmin,
	rpc.ConfigServiceListNetworksProcedure:  forAdmin | forReader | forTenant,
	rpc.ConfigServiceCreateNetworkProcedure: forAdmin | forTenant,
	rpc.ConfigServiceSetNetworkProcedure:    forAdmin | forTenant,
	rpc.ConfigServiceDeleteNetworkProcedure: forAdmin | forTenant,
	rpc.ConfigServiceListPortsProcedure:     forAdmin | forReader | forTenant,
	rpc.ConfigServiceCreatePortProcedure:    forAdmin | forTenant,
	rpc.ConfigServiceSetPortProcedure:       forAdmin | forTenant,
	rpc.ConfigServiceDeletePortProcedure:    forAdmin | forTenant,
	rpc.ConfigServiceReleasePortProcedure:   forAdmin | forTenant,
	rpc.ConfigServiceListHostsProcedure:     forAdmin | forReader,
	rpc.ConfigServiceDeleteHostProcedure:    forAdmin,
	rpc.ConfigServiceGetFabricProcedure:     forAdmin | forReader,
	rpc.ConfigServiceSetFabricProcedure:     forAdmin,
	rpc.ConfigServiceCreateTokenProcedure:   forAdmin,

	rpc.ConfigServiceListRoutersProcedure:         forAdmin | forReader | forTenant,
	rpc.ConfigServiceCreateRouterProcedure:        forAdmin | forTenant,
	rpc.ConfigServiceSetRouterProcedure:           forAdmin | forTenant,
	rpc.ConfigServiceDeleteRouterProcedure:        forAdmin | forTenant,
	rpc.ConfigServiceListSecurityGroupsProcedure:  forAdmin | forReader | forTenant,
	rpc.ConfigServiceCreateSecurityGroupProcedure: forAdmin | forTenant,
	rpc.ConfigServiceSetSecurityGroupProcedure:    forAdmin | forTenant,
	rpc.ConfigServiceDeleteSecurityGroupProcedure: forAdmin | forTenant,
	rpc.ConfigServiceListPublicPoolsProcedure:     forAdmin | forReader,
	rpc.ConfigServiceCreatePublicPoolProcedure:    forAdmin,
	rpc.ConfigServiceSetPublicPoolProcedure:       forAdmin,
	rpc.ConfigServiceDeletePublicPoolProcedure:    forAdmin,

	rpc.DirectoryServiceFollowProcedure:     forHost,
	rpc.DirectoryServiceLookupProcedure:     forHost,
	rpc.DirectoryServiceBindProcedure:       forHost,
	rpc.DirectoryServiceClaimProcedure:      forHost,
	rpc.DirectoryServiceEnsurePortProcedure: forHost,
	rpc.DirectoryServiceListenProcedure:     forHost,
	rpc.DirectoryServiceResolveProcedure:    forHost,
	rpc.DirectoryServiceUnbindProcedure:     forHost,

	rpc.DirectoryServiceCheckMemberProcedure: forHost,

	rpc.BackupServiceBackupProcedure:  forAdmin,
	rpc.BackupServiceReclaimProcedure: forHost,

	rpc.ServerServiceListServersProcedure:     forAdmin | forReader,
	rpc.ServerServiceRemoveServerProcedure:    forAdmin | forServer,
	rpc.ServerServiceJoinServerProcedure:      forAnyone,
	rpc.ServerServiceCheckServerProcedure:     forAnyone,
	rpc.ServerServiceCheckPeerPortProcedure:   forServer,
	rpc.ServerServiceGetServerHealthProcedure: forServer,
	rpc.ServerServiceReportServerProcedure:    forReadOnlyServer,
	rpc.ServerServiceGetRecordsProcedure:      forReadOnlyServer,
	rpc.ServerServiceWatchRecordsProcedure:    forReadOnlyServer,

	rpc.PresenceServiceListPresenceProcedure: forServer | forReadOnlyServer,

	rpc.AccessServiceCreateCredentialProcedure: forAdmin,
	rpc.AccessServiceListCredentialsProcedure:  forAdmin | forReader,
	rpc.AccessServiceRevokeCredentialProcedure: forAdmin,
	rpc.AccessServiceRenewProcedure:            forAdmin | forReader | forTenant | forHost | forReadOnlyServer | forSwitch,
	rpc.AccessServiceListTokensProcedure:       forAdmin | forReader,
	rpc.AccessServiceRevokeTokenProcedure:      forAdmin,
	rpc.AccessServiceListAuditProcedure:        forAdmin | forReader | forTenant,

	// Servers pass calls on to the fabric manager.
	rpc.SwitchServiceAttendProcedure:        forServer | forSwitch,
	rpc.SwitchServiceListSwitchesProcedure:  forAdmin | forReader | forServer,
	rpc.SwitchServiceAcceptCablingProcedure: forAdmin | forServer,
	rpc.SwitchServiceLeaseTreesProcedure:    forHost | forServer,
	rpc.SwitchServiceDeleteSwitchProcedure:  forAdmin,

	rpc.JoinServiceJoinProcedure: forAnyone,
}

func (r roles) has(role pki.Role) bool {
	for i, name := range roleNames {
		if name == role {
			return r&(1<<i) != 0
		}
	}
	return false
}

func (r roles) String() string {
	var names []string
	for _, role := range roleNames {
		if r.has(role) {
			names = append(names, string(role))
		}
	}
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " or " + names[last]
	}
	return strings.Join(names, "")
}
