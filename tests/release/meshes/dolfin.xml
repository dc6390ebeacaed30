<dolfin nsmap="{'dolfin': 'https://fenicsproject.org/'}">
  <mesh celltype="triangle" dim="2">
    <vertices size="16">
      <vertex index="0" x="2.6875" y="0.0" />
      <vertex index="1" x="0.0" y="3.9375" />
      <vertex index="2" x="0.0" y="0.0" />
      <vertex index="3" x="0.0" y="1.3125" />
      <vertex index="4" x="1.125" y="3.9375" />
      <vertex index="5" x="0.0" y="2.1875" />
      <vertex index="6" x="1.125" y="0.0" />
      <vertex index="7" x="2.5" y="0.0" />
      <vertex index="8" x="2.5" y="2.1875" />
      <vertex index="9" x="2.5" y="1.3125" />
      <vertex index="10" x="2.6875" y="1.3125" />
      <vertex index="11" x="2.6875" y="3.9375" />
      <vertex index="12" x="1.125" y="1.3125" />
      <vertex index="13" x="2.5" y="3.9375" />
      <vertex index="14" x="1.125" y="2.1875" />
      <vertex index="15" x="2.6875" y="2.1875" />
    </vertices>
    <cells size="18">
      <triangle index="0" v0="2" v1="6" v2="12" />
      <triangle index="1" v0="2" v1="12" v2="3" />
      <triangle index="2" v0="3" v1="12" v2="14" />
      <triangle index="3" v0="3" v1="14" v2="5" />
      <triangle index="4" v0="5" v1="14" v2="4" />
      <triangle index="5" v0="5" v1="4" v2="1" />
      <triangle index="6" v0="6" v1="7" v2="9" />
      <triangle index="7" v0="6" v1="9" v2="12" />
      <triangle index="8" v0="12" v1="9" v2="8" />
      <triangle index="9" v0="12" v1="8" v2="14" />
      <triangle index="10" v0="14" v1="8" v2="13" />
      <triangle index="11" v0="14" v1="13" v2="4" />
      <triangle index="12" v0="7" v1="0" v2="10" />
      <triangle index="13" v0="7" v1="10" v2="9" />
      <triangle index="14" v0="9" v1="10" v2="15" />
      <triangle index="15" v0="9" v1="15" v2="8" />
      <triangle index="16" v0="8" v1="15" v2="11" />
      <triangle index="17" v0="8" v1="11" v2="13" />
    </cells>
  </mesh>
</dolfin>